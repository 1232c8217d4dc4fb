"""The loops, checks and warnings that several types of analysis share."""
