"""All that knows Nipype: steps, their execution, plugins and SLURM."""
