"""Quick policies under the calibrated bound: a closed-form feedback, and the plan for it."""
