"""The system model: hardware, channels, designs and their spectral efficiency."""
