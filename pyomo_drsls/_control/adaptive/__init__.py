"""Steps with adaptive margins: nominal MPC, with a back-off that follows the violations."""
