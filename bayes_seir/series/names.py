"""What the names of columns, and the names in them, mean."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import lru_cache

from bayes_seir.errors import InputError
from bayes_seir.series.counts import SERIES
from bayes_seir.series.text import fold, listing, unaccented

PLACES = ("region", "province", "district")
"""The roles of nested places, the widest first."""

# Folded names, the preferred first. Those after a bar serve only if none before it is there.
# "Infected" and "positivi" are left out on purpose: as often as not they mean active cases.
_SYNONYMS = {
    "date": "date datereported reportdate reportingdate dateofreport daterep observationdate "
    "datum meldedatum fecha data jour weekending weekenddate weekend datetime timestamp "
    "day dia time week | dates dateofinterest targetenddate weekendingdate weekended enddate "
    "specimendate submissiondate notificationdate reporteddate datestamp dateymd timevalue "
    "dateofpublication dateofstatistics refdatum berichtsdatum weekstart weekstartdate "
    "weekstarting weekbeginning weekcommencing weekof startofweek tag giorno days daynumber "
    "dayofyear t yearweek yearweekiso isoweek epiweek mmwrweek weeknumber weekno wk semaine "
    "semana settimana woche kalenderwoche meldewoche kw datereport periodenddate calendarenddate "
    "truthdate semanaepidemiologica semanaepi epidemiologicalweek 日付",
    "as_of": "asof asofdate vintage",
    "region": "region countryregion country countryname countriesandterritories location "
    "locationname entity regionname areaname area nation pays pais land paese stato territory "
    "jurisdiction place | adm0name admin0name",
    "province": "provincestate province state provincename statename denominazioneregione "
    "bundesland | admin1 admin1name adm1name",
    "district": "estado regione prname provinceterritory stateunionterritory canton kanton "
    "prefecture comunidad ccaa provincia denominazioneprovincia departement departamento county "
    "countyname admin2 district districtname distrito landkreis kreis bezirk municipality "
    "municipalityname municipio commune comune comuna gemeinde city borough "
    "admin2name adm2name cityname",
    "confirmed": "confirmed cases case confirmedcases casesconfirmed positive positives "
    "positivecases infections casi cas casconfirmes confirmes casos confirmados casosconfirmados "
    "falle faelle | confirm conf fall fallzahl numconf casesbyspecimen casesbypublish",
    "deaths": "deaths death dead died deceased fatalities confirmeddeaths deceduti decessi morti "
    "deces fallecidos muertes defunciones obitos mortes todesfalle todesfaelle tote verstorbene "
    "| fatal fatality fatalcases deathcases todesfall numdeaths",
    "recovered": "recovered recoveries recovery recoveredcases cured healed dimessiguariti "
    "guariti gueris recuperados genesen genesene | recover numrecover",
    "population": "population pop inhabitants popdata2019 popdata2020 popolazione poblacion "
    "einwohner | populacao popdata2018 habitantes bevoelkerung bevolkerung anzeinwohner "
    "estimatedpopulation populacaotcu2019",
    "series": "series type casetype variable indicator metric | targetvariable target measure "
    "signal indicateur indicador indicatore indikator",
    "value": "value values countvalue observation oraclevalue valeur valor valore wert",
    "year": "year yr isoyear epiyear mmwryear currentmmwryear annee jahr meldejahr anno ano",
    "month": "month mois monat mese mes",
}
LAST_RESORT = 1000
HUB_VALUES = ("observation", "oracle_value")
"""The columns of values in a forecast hub's time series, and in its oracle output."""

LINE_LIST = "If each row is one case, give --set counts=rows."
_KNOWN = {
    name: (role, rank)
    for role, tiers in _SYNONYMS.items()
    for tier, names in enumerate(tiers.split("|"))
    for rank, name in enumerate(names.split(), tier * LAST_RESORT)
}
_TOTAL = re.compile(r"tot(al[ei]?)?|n?cum(ul\w*)?|gesamt|acumulados?")
_NEW = re.compile(
    r"new|daily|weekly|inc|incident|increase|nuovi|nouveaux|nuev[oa]s|nov[oa]s|neue?|"
    r"diari[oa]s|giornalieri|quotidiens?|tae?glich\w*|semanales|settimanali|hebdomadaires?"
)
_NEW_PLACE = re.compile(
    r"new[ _.-]?(york|jersey|mexico|hampshire|england|orleans|brunswick|zealand|south|caledonia|"
    r"guinea|delhi|taipei)",
    re.IGNORECASE,
)
_FILLER = re.compile(r"covid|19|number|num|no|n|of|reported|counts?|people|persons|to|date|anzahl")
_WEEK = re.compile(r"\w*week\w*|wk|semaine|semana|settimana|\w*woche\w*|kw")
_START = re.compile(r"start\w*|begin\w*|commencing|debut|ini(cio|zio)?|\w*anfang|\w*beginn")
_RATE = re.compile(
    r"rates?|avg|average|mean|smoothed|rolling|pct|percent\w*|ratio|capita|100000|"
    r"million|taux|moyenne|tasa|taxa|tasso|mobile|promedio|inzidenz|mittelwert"
)
_LEVEL = re.compile(r"active|current\w*|beds?|icu|hospitali[sz]ed|patients|prevalence|ill|sick")
_KIND_OF_CASE = re.compile(
    r"probable|possible|suspect\w*|imported|local|severe|mild|hosp\w*|tests?|tested|pcr|antigen|"
    r"(fe)?males?|men|women|age\w*|\d+|(un)?vaccinated|a?symptomatic|observed|expected|by"
)
_CODE = re.compile(
    r"\w*code|codi(ce|go)|cod|u?id|iso|fips|ags|flag|part|age|sex[eo]?|group|lat\w*|long?"
)
_EVERYTHING = re.compile(
    r"(grand ?)?tota(l|al|le|les|ls|ux|li)( (general|generale|geral|nacional|national|ages?))?"
    r"|(state|country|national) total|all( \w+)?|all age groups|overall|sum|summe|(ins)?gesamt"
    r"|alle|tous( ages)?|toutes|ensemble|tutt[ie]|tod[oa]s|both( sexes)?|ambos( sexos)?"
    r"|nation(al|wide)|nacional|(state|country)wide|00?\+"
    r"|whole country|(france|pays) entiere?|bundesweit|全国|合計|合计"
)
_UNASSIGNED = re.compile(
    r"|na|nc|other|outof\w+|\w*(unknown|unassigned|unallocated|inconnu|unbekannt|desconocid|"
    r"ignorad|indefinid|nonattribu|definizione|notstated|missing)\w*"
)


def words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", unaccented(re.sub("(?<=[a-z])(?=[A-Z])", " ", name)))


def _mentions(name: str, marker: re.Pattern[str]) -> bool:
    return any(map(marker.fullmatch, words(name)))


def _core(name: str) -> list[str]:
    return [w for w in words(name) if not any(p.fullmatch(w) for p in (_TOTAL, _NEW, _FILLER))]


def declared_counting(name: str) -> str | None:
    """`daily` or `cumulative`, if a column's name says which it is."""
    name = _NEW_PLACE.sub("", name)
    return "daily" if _mentions(name, _NEW) else "cumulative" if _mentions(name, _TOTAL) else None


@lru_cache(maxsize=4096)
def role_of(name: str) -> tuple[str, int]:
    """The role that a column's name suggests, or "", and its rank among that role's synonyms."""
    known = _KNOWN.get(fold(re.sub(r"[(\[].*[)\]]\s*$", "", name)))
    # After a count, a bracket may hold a unit, but also "per 100,000" or "7-day mean".
    if known and known[0] not in SERIES:
        return known
    core = "".join(_core(name))
    if not core and (
        declared_counting(name) or {"count", "n", "number", "anzahl"} & {*words(name)}
    ):
        return "value", LAST_RESORT
    known = _KNOWN.get(core)
    return known if known and known[0] in (*SERIES, "population", "value") else ("", 0)


def no_counts(names: Iterable[str], label: str) -> InputError:
    return InputError(
        f"{label} has no confirmed column that can be recognised among {listing(names)}. "
        f"Name it with --column confirmed=NAME. {LINE_LIST} If each column is a region, name "
        "one with --region."
    )


def series_named(title: str) -> str | None:
    """The one series that a file's or a sheet's name mentions."""
    found = [role_of(word) for word in words(title)]
    roles = {role for role, rank in found if role in SERIES and rank < LAST_RESORT}
    roles = roles - {"confirmed"} or roles  # As in "confirmed deaths" and "recovered cases".
    return roles.pop() if len(roles) == 1 else None


def split_place(name: str) -> tuple[str, str] | None:
    """A column's name such as `Cases_Guinea`, as what it counts and where."""
    pieces = re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name))
    if role_of(name)[0] or is_rate(name) or is_level(name) or _mentions(name, _KIND_OF_CASE):
        return None
    for size in range(len(pieces) - 1, 0, -1):
        for what, where in ((pieces[:size], pieces[size:]), (pieces[-size:], pieces[:-size])):
            # "New" belongs to York in "Cases_New_York".
            if role_of(" ".join(what))[0] in (*SERIES, "population") and what[-1] != "New":
                return " ".join(what), " ".join(where)
    return None


def is_weekly(name: str) -> bool:
    return _mentions(name, _WEEK)


def is_start(name: str) -> bool:
    return _mentions(name, _START) or fold(name) == "weekof"


def is_window(name: str) -> bool:
    """Whether a column is named for a sum over several days, as `cases_last_7_days` is."""
    text = " ".join(words(name))
    return bool(re.search(r"\b(7|14|seven) (d|days?|tagen?|j|jours|dias|giorni)\b", text))


def mentions_place(name: str) -> bool:
    return any(role_of(word)[0] in PLACES for word in words(name))


def is_rate(name: str) -> bool:
    """Whether a column is named as a rate or an average. Cases per day or per state are not."""
    scaled = re.search(
        r"\b(per|pour|por|pro) (10+|1 m|thousand|hundred|pop\w*)\b", " ".join(words(name))
    )
    return "%" in name or bool(scaled) or _mentions(name, _RATE)


def is_level(name: str) -> bool:
    """Whether a column is named for the people who are in some state on the day."""
    return _mentions(name, _LEVEL)


def is_code(name: str) -> bool:
    """Whether the numbers in a column are labels, and not amounts."""
    # Beside the column of dates, T is tests and not time.
    labelling = role_of(name)[0] in (*PLACES, "date", "year", "month") and fold(name) != "t"
    return labelling or _mentions(name, _CODE)


def is_no_case(label: str) -> bool:
    """Whether a line list's cell says that the row is not a confirmed case."""
    return _mentions(label, re.compile(r"discarded|descartad[oa]|suspect\w*|negati\w+|omit\w*"))


def is_unassigned(label: str) -> bool:
    """Whether a province or a group is those who belong to none, and so has no population."""
    return bool(_UNASSIGNED.fullmatch(fold(label)))


def mentions_total(label: str) -> bool:
    return _mentions(label, re.compile(r"(sub)?tota(l|al|le|les|ux)|(ins)?gesamt|combined"))


def is_everything(label: str) -> bool:
    """Whether a province or a group is named as the total of the others."""
    text = " ".join(re.findall(r"[^\W_]+\+?", unaccented(label)))
    return bool(_EVERYTHING.fullmatch(text))
