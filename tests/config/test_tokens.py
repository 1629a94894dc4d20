import pytest

from gcc_ray.config.settings import Settings
from gcc_ray.config.tokens import Role, find_token, tokens_of
from gcc_ray.errors import ConfigError


def tokens(tmp_path, text, **settings):
    (tmp_path / "tokens.yaml").write_text(text)
    return tokens_of(Settings.of(tokens=tmp_path / "tokens.yaml", **settings))


def test_each_token_is_found_by_its_text_as_typed(tmp_path, monkeypatch):
    monkeypatch.setenv("TEAM", "from-env")
    text = "version: 1\ntokens:\n  a: 007\n  b: {token: '${TEAM}', role: Monitor}\n  c: $${TEAM}\n"
    known = tokens(tmp_path, text, token="flag")
    found = [find_token(known, f"Bearer {secret}") for secret in ("007", "from-env", "${TEAM}", "flag")]
    assert [(each.name, each.role) for each in found] == [
        ("a", Role.CALL),
        ("b", Role.MONITOR),
        ("c", Role.CALL),
        ("default", Role.RELOAD),
    ]
    assert not any(find_token(known, header) for header in ("Bearer 7", "Basic 007", "Bearer ", None))


def test_limits_are_optional_and_models_may_be_written_in_any_usual_way(tmp_path):
    text = "tokens:\n  a: x\n  b: {token: y, weight: 0.5, rate: 1e3, models: [m, n]}\n"
    text += "  c:\n    token: z\n    models: m, n\n"
    limits = [(each.weight, each.rate, each.models) for each in tokens(tmp_path, text)]
    assert limits == [(1, None, None), (0.5, 1000, {"m", "n"}), (1, None, {"m", "n"})]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("", "at least one token"),
        ("tokens:\na: hunter2", "at least one token"),
        ("tokens: {a: hunter2, b: hunter2}", "same name or token"),
        ("tokens: {a: }", "not blank"),
        ("tokens: {a: null}", "not blank"),
        ("tokens: {a: {token: x, role: hunter2}}", "monitor, call or reload"),
        ("tokens: {a: {token: x, hunter2: monitor}}", "may have a `role`"),
        ("tokens:\n  a: 'hunter2", "not valid YAML, at line"),
        ("tokens:\n  a: ${UNSET_TOKEN}", "UNSET_TOKEN, on line 2, is not set"),
        ("tokens: {a: {token: x, weight: 0}}", "weight: must be a number"),
        ("tokens: {a: {token: x, weight: nan}}", "weight: must be a number"),
        ("tokens: {a: {token: x, weight: [1]}}", "weight: must be a number"),
        ("tokens: {a: {token: x, rate: 10/s}}", "with no unit"),
        ("tokens: {a: {token: x, rate: hunter2}}", "rate: must be a number"),
        ("tokens: {a: {token: x, rate: ''}}", "rate: must be a number"),
        ("tokens: {a: {token: x, models: []}}", "at least one model"),
        ("tokens: {a: {token: x, models: ''}}", "at least one model"),
        ("tokens: {a: {token: x, models: {hunter2: b}}}", "at least one model"),
        ("version: 2\ntokens: {a: hunter2}", "format 1"),
    ],
)
def test_a_file_that_would_be_misread_is_refused_without_quoting_a_token(tmp_path, text, cause):
    with pytest.raises(ConfigError, match=cause) as refused:
        tokens(tmp_path, text)
    assert "hunter2" not in str(refused.value)
