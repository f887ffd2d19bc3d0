"""`method="certified"`: an action is applied only if a witness exists after it."""
