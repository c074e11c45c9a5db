"""What `NPG` and `ProjectedPG` add to the paper: critics, advantages and self-tuning steps."""
