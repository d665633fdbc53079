"""Running a fit: its data, devices, memory and starts."""
