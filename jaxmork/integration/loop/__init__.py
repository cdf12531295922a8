"""The loop: propose, attempt, accept, save."""
