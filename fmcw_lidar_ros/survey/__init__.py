"""What the samples of an unknown capture say about the sensor that took them."""
