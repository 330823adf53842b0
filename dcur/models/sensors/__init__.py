"""Sensor placement, and prediction of a whole field from the sensors' readings."""
