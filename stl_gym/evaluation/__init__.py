"""What a policy achieves, in numbers and in pictures."""

from stl_gym.moved import former_names

__getattr__ = former_names(__name__)
