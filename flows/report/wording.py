"""Parts of a store's config in words. None builds the model, which is slow for a large one."""

from typing import Any

from ..summary.layout import exact_percent
from ..terminal import counted

#: A longer list, such as a sample of losses, is only counted.
LONGEST_LIST = 12
_KINDS = ("model", "family", "name")
_COPULAS = {"gaussian_copula": "A Gaussian copula", "t_copula": "A t copula", "gumbel_copula": "A Gumbel copula"}


def _kind(part: dict[str, Any]) -> str | None:
    return next((key for key in _KINDS if isinstance(part.get(key), str)), None)


def described(part: Any) -> str:
    """Any part in one line, under its own keys, as in lognormal (mu 10, sigma 2)."""
    if isinstance(part, dict):
        kind = _kind(part)
        fields = ", ".join(f"{key} {_nested(value)}" for key, value in part.items() if key != kind)
        return fields if kind is None else part[kind] + f" ({fields})" * bool(fields)
    if isinstance(part, list):
        if len(part) <= LONGEST_LIST or isinstance(part[0], dict):
            return f"[{'; '.join(map(described, part))}]"
        return counted(len(part), "row" if isinstance(part[0], list) else "value")
    return f"{part:,.15g}" if isinstance(part, float) else str(part)


def _nested(part: Any) -> str:
    """Brackets show where its keys end, unless it has a kind, which brings its own."""
    bare = isinstance(part, dict) and _kind(part) is None
    return f"({described(part)})" if bare else described(part)


def dependence(given: dict[str, Any] | None) -> str:
    if given is None:
        return "None: the cells are independent"
    if given["model"] == "comonotonic":
        return "Comonotonic: every cell has an equally bad year"
    if given["model"] == "common_factor":
        return f"A {given['family']} factor of variance {described(given['variance'])} on every cell's number of losses"
    if given["model"] == "common_factors":
        return "Factors on the numbers of losses: " + ", ".join(factor["name"] for factor in given["factors"])
    joined = "numbers of losses" if given.get("applies_to") == "counts" else "annual losses"
    terms = [_correlation(given["correlation"])] if "correlation" in given else [f"theta {described(given['theta'])}"]
    terms += [f"{described(given['df'])} degrees of freedom"] if "df" in given else []
    return f"{_COPULAS[given['model']]} on the cells' {joined}, with {' and '.join(terms)}"


def _correlation(given: Any) -> str:
    if isinstance(given, dict):
        return f"correlation {described(given['within'])} within a {given['by']}, {described(given['across'])} across"
    return "a matrix of correlations" if isinstance(given, list) else f"correlation {described(given)}"


def covers(policy: dict[str, Any]) -> str:
    given = policy.get("covers")
    if isinstance(given, list):
        return ", ".join(given) if len(given) <= LONGEST_LIST else counted(len(given), "cell")
    if given is None:
        return "every cell"
    return "; ".join(f"{label}: {' or '.join(values)}" for label, values in given.items())


def _layer(terms: dict[str, Any]) -> str:
    limit, attachment = terms.get("limit"), terms.get("attachment")
    if not attachment:
        return "all" if limit is None else f"the first {described(limit)}"
    return f"{'all' if limit is None else described(limit)} in excess of {described(attachment)}"


def contract(policy: dict[str, Any]) -> str:
    """As in: 40 in excess of 5 of each loss; 1 reinstatement, at 100%; 90% share."""
    clauses = [f"{_layer(policy)} of each loss"]
    if policy.get("franchise"):
        clauses.append(f"nothing for a loss up to {described(policy['franchise'])}")
    if "annual" in policy:
        clauses.append(f"of the year's sum, {_layer(policy['annual'])}")
    given = policy.get("reinstatements")
    if given in (0, []):
        clauses.append("no reinstatement")
    elif isinstance(given, list):
        rates = f", at {', '.join(map(exact_percent, given))}" if len(given) <= LONGEST_LIST else ""
        clauses.append(counted(len(given), "reinstatement") + rates)
    elif given is not None:
        clauses.append(counted(given, "free reinstatement"))
    if policy["share"] != 1:
        clauses.append(f"{exact_percent(policy['share'])} share")
    return "; ".join(clauses)


def insurance(config: dict[str, Any]) -> str:
    """What the figures are net of; nothing if they are gross."""
    policies = len(config.get("policies", ()))
    own = sum(any("net_of" in cell.get(key, ()) for key in ("per_loss", "annual")) for cell in config["cells"])
    parts = [f"{policies:,} {'policy' if policies == 1 else 'policies'}"] if policies else []
    parts += [f"the layers on {counted(own, 'cell')}"] if own else []
    return " and ".join(parts)
