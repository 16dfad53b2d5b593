"""What robosuite's environments observe and take as actions, worked out without robosuite or MuJoCo."""
