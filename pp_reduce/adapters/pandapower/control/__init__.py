"""`MovedDevicesController`, its state and its stored format."""
