"""What a design can detect, before there are data."""
