import warnings

import lightning

QUIET = {"accelerator": "cpu", "logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def fit(module, data, ckpt_path=None, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        trainer = lightning.Trainer(**QUIET | {"max_epochs": -1, "enable_model_summary": False} | options)
        trainer.fit(module, data, ckpt_path=ckpt_path)
    return module
