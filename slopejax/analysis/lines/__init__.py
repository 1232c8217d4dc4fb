"""Line sampling of a slope, where each line searches for its own slide."""
