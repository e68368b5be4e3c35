import json
import sys

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize

from automodel.errors import InputError
from automodel.models.encoders.features import Encoding
from automodel.models.encoders.images import PixelRange
from automodel.models.encoders.loading import load_encoder, load_stored_encoder
from automodel.models.pretrained import backbone
from tests.encoders import tiny


def standardised(images):
    return (images - torch.tensor(tiny.MEAN)[:, None, None]) / torch.tensor(tiny.STD)[:, None, None]


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.fixture
def hub(monkeypatch):
    """Stands in for the model hub: it has nothing, and notes what it is asked to download."""
    asked = []

    def download(name, local_files_only, **options):
        if not local_files_only:
            asked.append((name, options))
        raise OSError("no route to the hub")

    monkeypatch.setattr(pytest.importorskip("huggingface_hub"), "snapshot_download", download)
    return asked


@pytest.mark.parametrize(
    ("family", "head", "own_features"),
    [
        ("Dinov2", "Model", lambda model, images: model(images).pooler_output),
        ("ResNet", "Model", lambda model, images: model(images).pooler_output.flatten(1)),
        # It has no trained pooling layer, which transformers would make up at random.
        ("ViT", "ForImageClassification", lambda model, images: model.vit(images).last_hidden_state[:, 0]),
    ],
)
def test_an_image_model_gets_its_own_scale_and_pooling(tmp_path, family, head, own_features):
    model, (images, _) = tiny.image_model(tmp_path, family, head), tiny.coloured(4)
    before = torch.get_rng_state()
    encoder = load_encoder(tmp_path)
    assert torch.equal(before, torch.get_rng_state())
    torch.testing.assert_close(encoder(images), normalize(own_features(model, standardised(images))))


def test_a_timm_model_gets_its_own_scale_and_pooling(tmp_path):
    model, (images, _) = tiny.timm_model(tmp_path), tiny.coloured(4, side=32)
    own = model.forward_head(model.forward_features(standardised(images)), pre_logits=True)
    torch.testing.assert_close(load_encoder(tmp_path)(images), normalize(own))


@pytest.mark.parametrize(("family", "accepted"), [("Dinov2", 24), ("ViT", 16)])
def test_a_model_gets_a_size_that_it_accepts(tmp_path, caplog, family, accepted):
    tiny.image_model(tmp_path, family)
    encoder = load_encoder(tmp_path, size=23)
    assert encoder.size == accepted
    assert f"so it gets {accepted}" in caplog.text
    assert encoder(torch.rand(2, 1, 9, 40)).shape == (2, 16)


@pytest.mark.parametrize("pooling", ["mean_tokens", "cls_token", "max_tokens", "lasttoken"])
def test_texts_get_the_models_own_tokens_and_pooling(tmp_path, caplog, pooling):
    model, tokenizer = tiny.text_model(tmp_path)
    (tmp_path / "1_Pooling").mkdir()
    (tmp_path / "1_Pooling/config.json").write_text(json.dumps({f"pooling_mode_{pooling}": True}))
    texts = ["Good film", "", "the meal was bad " * 9, "a b c d e f g h i j", "poor"]
    pool = {"mean": lambda x: x.mean(0), "cls_": lambda x: x[0], "max_": lambda x: x.amax(0), "last": lambda x: x[-1]}
    alone = [model(**tokenizer(text, truncation=True, max_length=12, return_tensors="pt"))[0][0] for text in texts]
    expected = normalize(torch.stack([pool[pooling[:4]](hidden) for hidden in alone])).detach()
    np.testing.assert_allclose(Encoding().texts(load_encoder(tmp_path), texts), expected, atol=1e-5)
    assert "1 of 5 texts are cut short" in caplog.text


def test_a_stopped_encoding_resumes_and_rows_are_known_by_content(tmp_path):
    tiny.image_model(tmp_path / "model")
    encoder, (images, _), seen = load_encoder(tmp_path / "model"), tiny.coloured(70), []
    expected = Encoding().images(encoder, [images])
    encoder.register_forward_pre_hook(lambda _, inputs: seen.append(len(inputs[0])))

    def stop():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Encoding(tmp_path, on_batch=stop).images(encoder, [images])
    np.testing.assert_allclose(Encoding(tmp_path).images(encoder, [images.flip(0)]), expected[::-1], atol=1e-6)
    assert sum(seen) == 70
    resized = Encoding(tmp_path).images(load_encoder(tmp_path / "model", size=8), [images])
    assert not np.allclose(resized, expected, atol=1e-4)


def test_a_damaged_cache_costs_only_time(tmp_path, caplog):
    def encode(function):
        return Encoding(tmp_path).anything(function, torch.arange(12.0).view(3, 2, 2), 6, torch.device("cpu"))

    np.testing.assert_array_equal(encode(torch.neg), -encode(torch.abs))
    for path in tmp_path.glob("*.sqlite"):
        path.write_bytes(b"damaged" * 999)
    np.testing.assert_array_equal(encode(torch.abs).ravel(), np.arange(12))
    assert "Going on without the cache" in caplog.text


@pytest.mark.parametrize(
    "change",
    [lambda x: x, standardised, lambda x: (255 * x).round().byte(), lambda x: (2 * x - 1).permute(0, 2, 3, 1).double()],
)
def test_images_reach_the_encoders_scale_however_they_were_standardised(change):
    images, _ = tiny.coloured(60)
    theirs = change(images)
    torch.testing.assert_close(PixelRange.of(theirs.split(16)).to_unit(theirs), images, atol=0.003, rtol=0)


def test_code_that_comes_with_a_model_is_never_run(tmp_path):
    tiny.text_model(tmp_path)
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    edit(tmp_path / "config.json", model_type="own", auto_map={"AutoConfig": "own.Config", "AutoModel": "own.Model"})
    with pytest.raises(InputError, match="never run"):
        load_encoder(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_a_config_cannot_choose_a_kernel_from_the_hub(tmp_path):
    tiny.text_model(tmp_path)
    edit(tmp_path / "config.json", attn_implementation="someone/kernel", _attn_implementation_internal="someone/kernel")
    assert load_encoder(tmp_path).model.config._attn_implementation in ("sdpa", "eager")


def test_a_stored_name_is_downloaded_only_if_it_is_one_of_ours(hub):
    with pytest.raises(InputError, match="name it yourself"):
        load_stored_encoder({"name": "someone/model", "revision": "abc", "size": None}, "images")
    assert not hub
    with pytest.raises(InputError, match=r"no route to the hub.*Without a network"):
        load_stored_encoder({"name": "facebook/dinov2-small", "revision": "abc", "size": 98}, "images")
    assert {(name, options["revision"]) for name, options in hub} == {("facebook/dinov2-small", "abc")}


def test_a_stored_folder_may_move_but_not_change(tmp_path):
    tiny.image_model(tmp_path / "old")
    description = load_encoder(tmp_path / "old").description()
    moved = (tmp_path / "old").rename(tmp_path / "new")
    assert load_stored_encoder(description, "images", moved).source.revision == description["revision"]
    edit(moved / "preprocessor_config.json", image_mean=[0, 0, 0])
    with pytest.raises(InputError, match="is not the one that was asked for"):
        load_stored_encoder(description, "images", moved)


def test_what_is_no_encoder_is_refused_with_advice(tmp_path, monkeypatch):
    tiny.text_model(tmp_path / "text")
    with pytest.raises(InputError, match="is for text, and not for images"):
        load_encoder(tmp_path / "text", kind="images")
    with pytest.raises(InputError, match=r"no config\.json"):
        load_encoder(tmp_path)
    with pytest.raises(InputError, match=r"shape \(\) for 2 rows"):
        Encoding().anything(torch.sum, [torch.ones(2, 3)], 2, torch.device("cpu"))
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(InputError, match=r"pip install \"\.\[pretrained\]\""):
        load_encoder(tmp_path / "text")


@pytest.mark.parametrize("side", [20, 64])
def test_a_backbone_of_a_fixed_size_takes_any(side):
    pytest.importorskip("timm")
    assert backbone((3, side, side), 4, "test_vit", pretrained=False)(torch.zeros(2, 3, side, side)).shape == (2, 4)


def test_a_backbone_gets_the_scale_that_it_was_trained_on():
    pytest.importorskip("timm")
    plain, told = (backbone((3, 32, 32), 2, "test_resnet", False, pixels=own).eval() for own in (None, (115, 57)))
    told.load_state_dict(plain.state_dict())
    images, own = tiny.coloured(3, side=32)[0], plain.pretrained_cfg
    expected = plain((images - torch.tensor(own["mean"])[:, None, None]) / torch.tensor(own["std"])[:, None, None])
    torch.testing.assert_close(told((255 * images - 115) / 57), expected)
