"""Random trades that combine features, valued on awkward dates, and their markets written out."""

import copy
import math
import random
from datetime import date, timedelta

from support import text_of

import payoffdsl

START = date(2026, 1, 5)
FIXINGS = [START + timedelta(91 * k) for k in (1, 2, 3)]  # a right's notice is given on these too
PAYMENT = FIXINGS[0] + timedelta(7)
EX_DATE = date(2026, 5, 14)
EXPIRY = date(2026, 6, 19)  # of a surface's quotes
AWKWARD = [START, FIXINGS[0], FIXINGS[0], FIXINGS[1], PAYMENT, EX_DATE, EXPIRY, FIXINGS[-1]]
STRIKES = [50, 65, 80, 90, 100, 110, 130, 160]

COUPONS = {
    "fixed": ["pay coupon on today + 7 days"],
    "memory": [
        "if worst >= 85%:",
        "    pay coupon * (1 + missed) on today + 7 days",
        "    missed = 0",
        "else:",
        "    missed = missed + 1",
    ],
    "cliquet": ["pay coupon + 20 * min(max(A / A at previous - 1, 0), 10%)"],
    "floating": ["pay coupon + 25 * R at previous on today + 7 days"],
    "range": ["pay coupon if R < 3.4% else 0 on today + 7 days"],
    "converted": ["pay coupon * (B / B at start) * (EURUSD / EURUSD at start)"],
}
ENDINGS = {
    "none": [],
    "autocall": ["if not last and worst >= 103%:", "    pay 100 on today + 7 days", "    stop"],
    "issuer": ["if not last and issuer chooses:", "    pay 100 on today + 7 days", "    stop"],
    "holder": ["if not last and holder chooses:", "    pay 98 on today + 7 days", "    stop"],
}
KNOCK_INS = [
    "worst < barrier",
    "any(worst < barrier over every 7 days after start until end)",
    "any(A < barrier * A at start over continuously from start until end)",
]


def _share(generator):
    vol = round(generator.uniform(0.18, 0.32), 3)
    smile = [round(vol - 0.12 * math.log(strike / 100), 5) for strike in STRIKES]
    surface = {"expiries": [EXPIRY, "1y"], "strikes": STRIKES, "vols": [smile, list(smile)]}
    heston = {"v0": vol**2, "kappa": 1.5, "theta": 0.06, "xi": 0.35, "rho": -0.6}
    models = [
        *[{"vol": vol}, {"vol": surface}] * 4,
        *[{"vol": {str(EXPIRY): vol, "1y": vol + 0.02}}, {"heston": heston}] * 3,
        {"vol": surface, "heston": heston, "mixing": 0.7},
    ]
    payouts = [{"dividend_yield": 0.02}, {"dividends": {str(EX_DATE): 2}}, {"decrement_points": 3}]
    model = generator.choice(models) | generator.choices(payouts, [2, 3, 1])[0]
    return {"spot": round(generator.uniform(88, 108), 2), **model}


class Trade:
    """A product, with its market as a document that a test may write out again by hand."""

    def __init__(self, seed):
        self.generator = generator = random.Random(f"trade {seed}")
        pick = generator.choice
        coupon = pick(list(COUPONS))
        self.shares = ["A", "B"] if coupon == "converted" else pick([["A"], ["A", "B"]])
        self.date = pick(AWKWARD) - timedelta(pick([0, 1]))
        self.has_rate = coupon in ("floating", "range")
        others = {"floating": ["R"], "range": ["R"], "converted": ["EURUSD"]}.get(coupon, [])
        basket = f"[{', '.join(self.shares)}]"
        lines = "\n    ".join([*COUPONS[coupon], *ENDINGS[pick(list(ENDINGS))]])
        self.text = text_of(
            f"terms:\n    start = {START}\n    end = {FIXINGS[-1]}\n"
            "    coupon = 2\n    barrier = 75%\n"
            f"let worst = min({basket} / {basket} at start)\nstate missed = 0\n"
            f"on every 91 days after start until end:\n    {lines}\n"
            f"on end:\n    pay 100 * min(worst, 1) if {pick(KNOCK_INS)} else 100 on today + 7 days",
            ", ".join([*self.shares, *others]),
        )
        self.product = payoffdsl.parse_product(self.text)
        self.document = self._document(coupon)

    def _document(self, coupon):
        generator = self.generator
        pick = generator.choice
        underlyings = {name: _share(generator) for name in self.shares}
        document = {
            "date": self.date,
            "rates": {"USD": pick([0.03, {"6m": 0.028, "2y": 0.034}]), "EUR": 0.015},
            "underlyings": underlyings,
            "correlations": {"default": 0.4},
        }
        if "B" in underlyings and (coupon == "converted" or generator.random() < 0.4):
            underlyings["B"]["currency"] = "EUR"
            document["correlations"]["B/EURUSD"] = -0.3
            strikes = [0.9, 1.0, 1.1, 1.2, 1.3]
            smile = {
                "expiries": ["1y"],
                "strikes": strikes,
                "vols": [[0.13, 0.11, 0.1, 0.097, 0.1]],
            }
            underlyings["EURUSD"] = {"spot": 1.1, "vol": pick([0.1, smile])}
        if self.has_rate:
            underlyings["R"] = {"rate": {"currency": "USD", "tenor": "3m"}}
        if self.has_rate or generator.random() < 0.15:
            hull_white = {"hull_white": {"USD": {"a": 0.05, "sigma": 0.01}}}
            document |= pick(
                [hull_white, {"lmm": {"USD": {"tenor": "3m", "vol": 0.3, "decay": 1}}}]
            )
        # A strike that is set today is given, since by hand it would otherwise follow the spot.
        last = self.date if self.date == START else self.date - timedelta(1)
        days = [START + timedelta(k) for k in range((last - START).days + 1)]
        usual = {"A": 100, "B": 100, "EURUSD": 1.08, "R": 0.03}
        document["fixings"] = {
            name: {str(day): round(usual[name] * 0.9998**k, 6) for k, day in enumerate(days)}
            for name in underlyings
        }
        return document

    def market(self):
        return payoffdsl.market_from_dict(_pruned(self.document))

    def by_hand(self, spot=1, vol=0, rates=0, days=0):
        """The market that a scenario stands for, as a user would write it."""
        document = copy.deepcopy(self.document)
        document["rates"] = _added(document["rates"], rates)
        for name in self.product.underlyings:
            entry = document["underlyings"][name]
            if "spot" in entry:
                entry["spot"] = round(entry["spot"] * spot, 10)
            if isinstance(entry.get("vol"), dict) and "vols" in entry["vol"]:
                entry["vol"]["vols"] = _added(entry["vol"]["vols"], vol)
            elif "vol" in entry:
                entry["vol"] = _added(entry["vol"], vol)
            elif "heston" in entry:
                for key in ("v0", "theta"):
                    entry["heston"][key] = (math.sqrt(entry["heston"][key]) + vol) ** 2
        curve = document["rates"]["USD"]
        short_rate = curve["6m"] if isinstance(curve, dict) else curve
        accrual = (_three_months_after(self.date) - self.date).days / 365
        for _ in range(days):
            for name, entry in document["underlyings"].items():
                close = entry.get("spot", math.expm1(short_rate * accrual) / accrual)
                document["fixings"][name].setdefault(str(document["date"]), close)
            document["date"] += timedelta(1)
            for entry in document["underlyings"].values():
                if cash := entry.get("dividends", {}).get(str(document["date"])):
                    entry["spot"] = round(entry["spot"] - cash, 10)
        return payoffdsl.market_from_dict(_pruned(document))


def _three_months_after(day):
    year, month = divmod(day.year * 12 + day.month + 2, 12)
    return day.replace(year=year, month=month + 1)


def _added(value, shift):
    if isinstance(value, dict):
        return {key: _added(x, shift) for key, x in value.items()}
    return [_added(x, shift) for x in value] if isinstance(value, list) else value + shift


def _pruned(document):
    """Without the vols that have expired, and the fixings of underlyings that have none."""
    document = copy.deepcopy(document)
    for entry in document["underlyings"].values():
        vol = entry.get("vol")
        if isinstance(vol, dict) and document["date"] >= EXPIRY:
            vol.pop(str(EXPIRY), None)
            if EXPIRY in vol.get("expiries", ()):
                del vol["expiries"][0], vol["vols"][0]
    document["fixings"] = {name: closes for name, closes in document["fixings"].items() if closes}
    return document
