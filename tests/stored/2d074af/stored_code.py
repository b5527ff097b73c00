import dptorch as dp


class Damped(dp.DGD):
    def __init__(self, params, network, lr=0.1, damping=1.0, **options):
        super().__init__(params, network, lr, **options)
        self.damping = damping

    def update(self, x, closure):
        return x.lerp(super().update(x, closure), self.damping)


class Hooked(dp.AgentOptimizer):
    config_keys = {"beta": dp.Key(float, "The share of the last step that is kept", least=0, below=1)}

    def __init__(self, params, network, lr=0.1, *, beta=0.0, **options):
        super().__init__(params, network, lr, **options)
        self.beta, self.gain = beta, 1.0

    @classmethod
    def stable_step(cls, topology, settings):
        return 0.3

    @classmethod
    def default_settings(cls, situation):
        return super().default_settings(situation) | {"beta": 0.25}

    @classmethod
    def tuning(cls, signal, situation, clip):
        return super().tuning(signal, situation, clip or 0.75)

    @classmethod
    def settings_for(cls, step, situation):
        return {"lr": round(step / 2, 4)}

    @classmethod
    def usual_rounds(cls, loss):
        return 7 if loss == "logistic" else 5

    def first_step(self, typical, rounds):
        return typical / 3

    def fit_to(self, situation):
        self.gain = 1 + 1 / situation.rounds

    def first_memory(self, name, x):
        return 0.0

    def update(self, x, closure):
        velocity = self.memory["v"] = self.beta * self.memory.get("v", 0) + self.subgradient(x, closure)
        return self.network.mix(x=x)[0] - self.gain * self.step_size() * velocity
