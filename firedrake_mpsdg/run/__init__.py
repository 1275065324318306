"""Around the run: report, progress, output, checkpoints and plots."""
