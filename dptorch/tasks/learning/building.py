"""From a run's settings to its learning task: records, model, duration, optimizer and what its mechanism proves."""

from dataclasses import replace

import torch

from dptorch.autotune.factory import OptimizerSpec, PublicStatistics, tuned_optimizer
from dptorch.comm.network import Network
from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import Config
from dptorch.config.losses import linear_loss, takes_probabilities, task_of
from dptorch.data.dataset import Dataset
from dptorch.data.schema import offset_entry
from dptorch.data.tables import NumericTarget
from dptorch.errors import InputError
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.privacy.guarantee import ADJACENCY, Guarantee
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.problems.losses.evaluation import checked_targets
from dptorch.problems.losses.registry import loss_for_proportions
from dptorch.problems.objective import Objective
from dptorch.problems.statistics.goodness import null_model
from dptorch.problems.statistics.pooled import PooledLoss
from dptorch.tasks.learning.duration import plan_duration, shares_raw_sums
from dptorch.tasks.learning.evaluation.held_out import assumptions_on_the_split
from dptorch.tasks.learning.evaluation.noisy_metrics import planned_evaluation
from dptorch.tasks.learning.models.kinds import Model, make_model
from dptorch.tasks.learning.models.linear import LinearModel
from dptorch.tasks.learning.models.neural import NeuralModel
from dptorch.tasks.learning.notes import notes_on
from dptorch.tasks.learning.placement import Placement, place_records
from dptorch.tasks.learning.private_schema import SchemaRelease, cells_of, raw_schema
from dptorch.tasks.learning.regression.inference import require_inference
from dptorch.tasks.learning.regression.penalty import choose_the_penalty, notes_on_the_penalty
from dptorch.tasks.learning.regression.private_inference import require_private_inference
from dptorch.tasks.learning.schema_cost import with_the_schemas_cost
from dptorch.tasks.learning.task import LearningTask
from dptorch.tasks.optimizer import noise_seed, optimizer_spec
from dptorch.tasks.resumed_run import InputRules, ResumedRun
from dptorch.tasks.task import FEW_LOG_POINTS, MANY_LOG_POINTS, Learned
from dptorch.tasks.world import World

_LARGE_ROUND = 5e6  # multiplications, past which a run logs less often
_EMPTY_PLACES = "the counts are public constants, and every other record keeps its agent and its side of the split"


def learning_task(
    config: Config, world: World, canary: int | None, resumed: ResumedRun, learned: Learned | None
) -> LearningTask:
    """Build the task. The arguments are those of ``build_task``."""
    config_as_read, placement = _place(config, world, canary, resumed.rules, learned)
    centres = algorithm_class(config).traits.inference and resumed.rules.centres_far_columns
    model = make_model(config_as_read, placement.dataset, placement.records, centres and not config.privacy.has_budget)
    objective = model.objective
    if isinstance(model, LinearModel):
        _prepare_the_regression(model, shares_raw_sums(config, model, placement.keeps_data))
    statistics = _public_statistics(config_as_read, placement)
    if learned:  # the run was charged for the rounds of the task that stood in for this one
        resumed = replace(resumed, rounds=resumed.rounds or learned.rounds)
    duration = plan_duration(
        config, model, placement.keeps_data, resumed, statistics.typical or statistics.squared_norm
    )
    spec = _optimizer_spec(config, objective.network, duration.rounds, resumed, learned)
    optimizer = tuned_optimizer(algorithm_class(config), objective, spec, statistics)

    facts: dict[str, str | int] = {"graph": objective.network.graph_digest, "data": placement.digest}
    notes = list(placement.notes)
    if isinstance(model, NeuralModel):
        facts["model"] = str(model.objective.module)
        if isinstance(optimizer.mechanism, GaussianMechanism) and resumed.rules.checks_private_modules:
            model.check_for_a_budget()
        notes += model.notes
    else:
        notes += notes_on_the_penalty(model)
    if learned:
        notes += learned.notes
    notes += notes_on(config, optimizer, placement.dataset, duration.rounds if duration.ends_by_a_test else None)

    preprocessing = None
    if config.learns_its_schema and not learned:
        preprocessing = _schema_release(config, world, placement, resumed.rules)
    guarantee = _declared_guarantee(config, optimizer, placement.dataset, model)
    evaluation = None
    if config.privacy.evaluate:
        evaluation = planned_evaluation(config, model, optimizer.mechanism, placement.keeps_data, spec.noise_seed)
        guarantee = replace(guarantee, test_ledger=evaluation.reserve.ledger)
        facts["test data"] = placement.dataset.test_digest()
        facts["scoring of the test data"] = repr((evaluation.scoring, f"{evaluation.event.noise_multiplier:.10g}"))
    work = objective.public_counts.sum() * objective.size * config.trials
    is_costly = isinstance(model, NeuralModel) or work > _LARGE_ROUND
    return LearningTask(
        config=config,
        rounds=duration.rounds,
        optimizer=optimizer,
        closure=objective,
        guarantee=guarantee,
        notes=notes,
        facts=facts,
        preprocessing=preprocessing,
        resolved=_chosen_clipping(optimizer, objective),
        noise_seed=spec.noise_seed,
        keeps_data=placement.keeps_data,
        log_points=FEW_LOG_POINTS if is_costly else MANY_LOG_POINTS,
        dataset=placement.dataset,
        model=model,
        stopping=duration.stopping,
        schema_releases=learned.spent if learned else (),
        ends_by_a_test=duration.ends_by_a_test,
        evaluation=evaluation,
    )


def _prepare_the_regression(model: LinearModel, may_share_sums: bool) -> None:
    """Do what comes before a linear model's first round: check its inference, choose its penalty, and set its start."""
    if model.config.inference and not model.config.privacy.has_budget:
        require_inference(model, may_share_sums)
    elif model.config.inference:
        require_private_inference(model.config)
    choose_the_penalty(model, may_share_sums)
    if model.loss.has_log_link and may_share_sums:  # at zero, the means can be off by many powers of ten
        model.objective.weight[:] = null_model(PooledLoss.of(model.objective), model.coordinates.is_intercept)


def _place(
    config: Config, world: World, canary: int | None, rules: InputRules, learned: Learned | None
) -> tuple[Config, Placement]:
    """Place the records, and return them with the settings by which they were read.

    A module's binary loss also takes soft targets, and logistic regression takes proportions with their weights. A
    target that turns out to hold no classes is therefore read again, as a number.
    """
    uses_graph = algorithm_class(config).traits.uses_graph
    schema = learned.schema if learned else None

    def placed_by(settings: Config) -> tuple[Config, Placement]:
        placement = place_records(settings, world, uses_graph, canary, rules, schema)
        formula = placement.dataset.schema and placement.dataset.schema.parsed_formula()
        if formula and not formula.has_intercept:
            settings = replace(settings, problem=replace(settings.problem, intercept=False))
        return settings, placement

    takes_soft_targets = config.problem.family == "module" and not config.problem.task and task_of(config) == "binary"
    as_numbers = replace(config, problem=replace(config.problem, task="regression"))
    if takes_soft_targets and takes_probabilities(config) and not rules.infers_classes_for_probabilities:
        return placed_by(as_numbers)
    try:
        return placed_by(config)
    except NumericTarget:
        of_proportions = loss_for_proportions(linear_loss(config)) if config.data.weights else None
        if not (takes_soft_targets or of_proportions):
            raise
    if of_proportions:
        return placed_by(replace(config, problem=replace(config.problem, loss=of_proportions)))
    return placed_by(as_numbers)


def _schema_release(config: Config, world: World, placement: Placement, rules: InputRules) -> SchemaRelease:
    """Return the noisy histograms that data.schema=private stands for, ready to be released."""
    assert placement.dataset.schema is not None
    unscaled = raw_schema(placement.dataset.schema)
    has_graph = placement.records.network.has_graph
    raw = place_records(replace(config, trials=1), world, has_graph, None, rules, unscaled)
    if config.problem.family == "linear" and linear_loss(config).task == "regression":
        # A row may count only once its category is learned, and by then no record may stop the run.
        checked_targets(linear_loss(config), torch.as_tensor(raw.dataset.targets), outputs=1)
    return SchemaRelease(
        config, raw.records.network, unscaled, cells_of(raw), raw.digest, rules.bounds_a_private_schema
    )


def _optimizer_spec(
    config: Config, network: Network, rounds: int, resumed: ResumedRun, learned: Learned | None
) -> OptimizerSpec:
    """Return what the optimizer is asked for, with the budget and the seed of its noise."""
    if config.privacy.has_budget and config.privacy.sample_rate != 1:
        raise InputError("privacy.sample_rate is for dptorch budget. A run samples with batch_size.")
    if not config.has_own_data:
        seed = config.seed  # public data has nothing to give away, and common noise makes comparisons on it sharper
    elif config.learns_its_schema:
        seed = noise_seed(config, network)  # the schema's noise follows the keys as they were given, so this must too
    else:
        seed = noise_seed(replace(config, rounds=rounds), network)

    budget = config.privacy.budget()
    if budget is not None:
        budget = replace(
            budget,
            clip=budget.clip or resumed.clip,
            row_norm=budget.row_norm or resumed.row_norm,
            spent=learned.spent if learned else (),
        )
    return replace(optimizer_spec(config, rounds, resumed), budget=budget, noise_seed=seed)


def _public_statistics(config: Config, placement: Placement) -> PublicStatistics:
    """Return what autotuning may know of the data: what the schema and the keys say."""
    data = config.data
    schema = placement.dataset.schema
    intercept = int(config.problem.intercept)
    has_unit_rows = data.name == "synthetic" or data.transform
    typical = data.squared_norm
    if typical is None and schema and not has_unit_rows:
        typical = len(schema.columns)  # each scaled number, and each category, adds about 1 to ‖x‖²
    return PublicStatistics(
        bool(placement.dataset.labels),
        schema.target.center if schema else data.target_center,
        schema.target.scale if schema else data.target_scale,
        1 + intercept if has_unit_rows else None,
        not placement.from_sites,
        typical + intercept if typical else None,
        schema.scaling.get(offset_entry(schema.offset), [0.0])[0] if schema and schema.offset else 0.0,
    )


def _chosen_clipping(optimizer: AgentOptimizer, objective: Objective) -> dict[str, float | None]:
    if not isinstance(optimizer.mechanism, GaussianMechanism):
        return {}
    return {"privacy.clip": optimizer.mechanism.clip, "privacy.row_norm": getattr(objective, "row_norm", None)}


def _declared_guarantee(config: Config, optimizer: AgentOptimizer, dataset: Dataset, model: Model) -> Guarantee:
    """Return what the mechanism proves or the paper claims, with the assumptions of the data and of the model."""
    privacy = config.privacy
    traits = optimizer.traits
    seeded = config.seed is not None
    if isinstance(optimizer.mechanism, GaussianMechanism):
        assumptions = dataset.assumptions + assumptions_on_the_split(config)
        if privacy.adjacency == "add_remove":
            assumptions.append(_EMPTY_PLACES)
        guarantee = Guarantee.of_mechanism(
            optimizer.mechanism, privacy.delta, assumptions + model.assumptions(), seeded
        )
        return with_the_schemas_cost(guarantee, config, optimizer.network.agents, dataset.schema)
    if not privacy.has_budget:
        return Guarantee(seeded=seeded, remark=None if traits.budget == "claimed" else traits.caveat)
    if "epsilon" not in optimizer.claims(1):
        raise InputError(f"{config.algorithm.name} declares a claimed budget, and its claims method gives no epsilon.")
    return Guarantee(
        delta=privacy.delta,
        adjacency=ADJACENCY["replace"],
        adversary="an eavesdropper, or other agents",
        seeded=seeded,
        claims=optimizer.claims,
        remark=traits.caveat,
    )
