"""A complete agent for the leaderboard. It handles the constraint itself."""

import numpy as np


class OpenLoop:
    """Hill-climbs on one fixed sequence of actions. It reads nothing but the time."""

    def __init__(self, env, seed=None):
        self.env, self.rng = env, np.random.default_rng(seed)
        self.time = env.observation_names.index("time")
        self.plan = self.rng.integers(env.action_space.n, size=env.horizon)

    def learn(self, steps, episodes=10):
        best = (np.inf, np.inf)
        for _ in range(steps // (episodes * self.env.horizon)):
            fresh = self.rng.integers(self.env.action_space.n, size=len(self.plan))
            plan = np.where(self.rng.random(len(fresh)) < 0.3, fresh, self.plan)
            cost, *violations = np.mean([self._play(plan) for _ in range(episodes)], axis=0)
            excess = np.subtract(violations, self.env.cost_limits).clip(min=0).sum()
            if (excess, cost) <= best:
                self.plan, best = plan, (excess, cost)

    def _play(self, plan):
        self.env.reset()
        totals = 0
        for action in plan:
            _, reward, over, _, info = self.env.step(action)
            totals += np.r_[-reward, info["costs"]]
            if over:
                break
        return totals

    def predict(self, observation):
        return self.plan[observation[self.time]], None
