"""The classes of syntax trees. Import them from `stl_gym.logic.syntax`."""
