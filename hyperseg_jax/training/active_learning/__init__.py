"""Chooses the pictures to label: those whose patches together cover all that the footage shows."""
