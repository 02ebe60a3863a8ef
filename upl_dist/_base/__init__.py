"""What every other package needs: errors, locations, text and the state of this process."""
