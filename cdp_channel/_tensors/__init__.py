"""What fading, detection and capacity share: argument shapes, small matrices, products."""
