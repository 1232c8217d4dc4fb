"""Reinforcement, and then the way from a surface to its F by each method."""
