"""What analyses share, prepared once: the plan, the lesion, denoised BOLD, tasks and the T1w."""
