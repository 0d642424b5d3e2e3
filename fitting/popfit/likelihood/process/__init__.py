"""The likelihood when each replicate follows a noisy path of its own, and may lose species."""
