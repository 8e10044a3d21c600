"""Why a round's error is what it is: its budget, and the findings that follow from it."""
