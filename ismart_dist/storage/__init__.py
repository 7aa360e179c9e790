"""What a run keeps on disk: the stored formats, solutions, checkpoints and the run folder."""
