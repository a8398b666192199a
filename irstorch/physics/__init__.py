"""Hardware, channels, designs and the rate that they give together."""
