"""Reading and writing profiles and measured arrays."""
