"""Statistical channel models, reproducible channel sources, CSI error and the simulated pilot link."""
