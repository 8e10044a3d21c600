"""What every exchange on the air needs: its frames, the RIS, the receive gain, and retries."""
