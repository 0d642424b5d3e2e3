"""What a fit needs besides, where there is process noise or loss."""
