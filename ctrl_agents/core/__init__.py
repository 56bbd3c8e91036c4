"""What every layer needs: options, spaces, what an env states, and files."""
