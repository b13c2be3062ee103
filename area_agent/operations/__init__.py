"""What keeps an area running: checkpoints, metrics, health, logs and files."""
