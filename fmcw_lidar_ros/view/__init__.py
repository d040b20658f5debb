"""The page in the browser: a cloud, the sensor's health, and a scope for one beam."""
