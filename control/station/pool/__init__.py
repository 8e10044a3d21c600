"""The devices as a round sees them: who takes part, and what each declares after training."""
