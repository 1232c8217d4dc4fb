"""The least F for batches of samples."""
