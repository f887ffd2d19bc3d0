"""Pictures of rollouts and trees. Imported only when something is drawn."""
