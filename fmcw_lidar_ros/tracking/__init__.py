"""Ego velocity, odometry and moving objects, from any cloud with Doppler."""
