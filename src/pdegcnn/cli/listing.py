from pdegcnn.cli.common import Plugins


def list_all(plugins: Plugins = None) -> None:
    """Show the layers, the architectures, tasks and scores, and the shipped configs, experiments and weights."""
    import textwrap

    from pdegcnn.common.plugins import load_files
    from pdegcnn.common.schema import show
    from pdegcnn.config.files import config_names, describe_config
    from pdegcnn.layers.registry import all_layers
    from pdegcnn.models.architectures import all_architectures
    from pdegcnn.models.weights import bundled_names
    from pdegcnn.scores.registry import SCORES
    from pdegcnn.sweeps.grid import experiment_names, read_experiment
    from pdegcnn.tasks.registry import all_tasks

    load_files(plugins or ())
    print("Layers (model.layer=NAME model.options.OPTION=VALUE)")
    for layer in all_layers().values():
        origin = "" if layer.origin.startswith("pdegcnn.") else f" From {layer.origin}."
        print(f"  {layer.name:24}{' '.join(layer.spaces):7}{layer.summary}{origin}")
        options = [name if p.default is p.empty else f"{name}={show(p.default)}" for name, p in layer.options.items()]
        for line in textwrap.wrap(" ".join(options), 88):
            print(" " * 33 + line)
    print("\nArchitectures (model.architecture=NAME)")
    for name, architecture in all_architectures().items():
        print(f"  {name:24}{_summary(architecture)}")
    print("\nTasks (task=NAME)")
    for name, task in all_tasks().items():
        print(f"  {name:24}{_summary(task).partition(' Targets ')[0]}")
    print("\nScores (scores=[NAME])")
    for name, score in SCORES.items():
        print(f"  {name:24}{_summary(score.function)}")
    print("\nConfigs (pdegcnn train NAME)")
    for name in config_names():
        print(f"  {name:24}{describe_config(name)}")
    print("\nExperiments (pdegcnn sweep NAME)")
    for name in experiment_names():
        print(f"  {name:24}{read_experiment(name).description}")
    if bundled_names():
        print("\nWeights (pdegcnn predict NAME)", *bundled_names(), sep="\n  ")


def _summary(definition: object) -> str:
    return (definition.__doc__ or "").strip().partition("\n")[0]
