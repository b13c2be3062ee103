"""What passes between areas."""
