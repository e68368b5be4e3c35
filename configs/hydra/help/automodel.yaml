defaults:
  - default
  - _self_

app_name: automodel-train
template: |-
  Train a network whose regularisation sets itself, and print its test error.

  Usage: python train.py [key=value ...]        (or automodel-train)

    python train.py                                         built-in digits, no download
    python train.py experiment=mnist_cnn                    MNIST, downloaded once
    python train.py experiment=mnist_fc400 method=plain     the same without a penalty
    python train.py experiment=mnist_fc400 data.train_size=6000 data.label_noise=0.3
    python train.py experiment=mnist_fc400 recipe=paper method.penalty=l2 method.per=model
    python train.py experiment=table data.path=fuel.csv data.target=octane model=linear
    python train.py experiment=table data.path=soil.csv data.target=[lead,zinc]         several numbers or labels
    python train.py experiment=table data.path=sales.csv data.target=sold data.order=date       rows in time
    python train.py experiment=photos data.path=photos      on a pretrained encoder, downloaded once
    python train.py experiment=text data.path=reviews.csv data.target=stars
    python train.py experiment=images data.path=photos      a small network from scratch
    python train.py --multirun method=l2 method.strength=1e-3,1e-4 seed=0,1

  Common keys:
    output_dir           the run folder. The same command again resumes it. Watch it with
                         tensorboard --logdir runs
    seed                 the same seed gives the same result
    recipe.epochs        the length of the final fit; recipe.lr is its learning rate
    method.penalty       l1 or l2. method.per is weight, tensor or model; method.rule is adam or mean
    data.root            where MNIST is kept; by default $$AUTOMODEL_DATA, then your cache folder
    data.train_size      use only this many training rows
    data.label_noise     give this share of the training rows a wrong label
    trainer.<argument>   any argument of lightning.Trainer, as in trainer.accelerator=gpu

  Choices, as in method=dropout:

  $APP_CONFIG_GROUPS
  All settings, with those you gave applied:

  $CONFIG
  docs/command-line.md describes each of them.
