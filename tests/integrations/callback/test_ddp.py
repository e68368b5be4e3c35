import socket

import torch

from automodel import AMCallback
from automodel.imputation.splits import Plan
from tests.integrations.callback import ddp_program
from tests.processes import Program, starts_programs
from tests.toys import Host, assert_identical, assert_learned, loader, trainer


def run_two_ranks():
    """Started side by side, as torchrun does. The command's tests have Lightning start the second rank."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    ranks = [Program(ddp_program.__file__, environment={"MASTER_PORT": port, "LOCAL_RANK": rank}) for rank in "01"]
    try:
        for rank in ranks:
            status, _, errors = rank.finish()
            assert status == 0, errors
    finally:
        ranks[1].process.kill()


@starts_programs
def test_two_gloo_ranks():
    run_two_ranks()
    first, second = (torch.load(f"rank{rank}.pt", weights_only=True) for rank in (0, 1))

    assert_identical(first["runs"], second["runs"])
    assert first["runs"]["steered"][1]["net.0.weight"].min() > 0
    for name in first["runs"].keys() - {"steered", "as the folds chose"}:  # In those, λ may be its floor, or zero.
        assert_learned(first["runs"][name][1])
    assert_identical(first["runs"]["resumed"], first["runs"]["unbroken"])
    assert first["fits"] >= Plan().fits  # The trials of the penalty come on top.
    assert second["fits"] == 0
    assert_identical(first["predictions"], second["predictions"])

    # Two ranks with half a batch each must do what one device does with the whole batch.
    module, callback = Host(), AMCallback(loader(seed=1), every=1)
    trainer(callback, precision="64-true").fit(module, loader())
    expected = (dict(module.named_parameters()), callback.strengths())
    torch.testing.assert_close(first["runs"]["sharded"], expected, rtol=1e-9, atol=1e-12)
    assert_identical(first["plain loop"], second["plain loop"])
    torch.testing.assert_close(first["plain loop"], ddp_program.plain_loop(slice(None)), rtol=1e-9, atol=1e-12)
