"""What is special to Stable-Baselines3. Only this folder imports it, or torch."""
