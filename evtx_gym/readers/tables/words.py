"""The words and units in columns' names and in labels, in the languages that exports use.

Each vocabulary is a regular expression that `says` looks for in a name. It is matched against the
output of `lowered`: lower-case words without accents, with "/" as "per" and "€" as "price".
"""

import re
from collections.abc import Container
from functools import lru_cache

from evtx_gym.readers.tables.cells import plain

Role = tuple[str, ...]  # Vocabularies for one meaning, the surest first.

# Times. A role's first vocabulary is about plugging in or out, and its second about any interval.
ARRIVAL = (
    r"plug(ged)? ?in|(?<!dis)(?<!de)(?<!ab)(connect|connex|branchement)|arriv|ankunft|aankomst"
    r"|ankomst|check ?in|(ein|an)gesteckt|tilkobl|innkobl|llegada|\b(time|t) ?in$",
    r"start|begin|debut|inici|inizio|anfang|\b(from|von|van|vanaf|fra|fran|ab|desde|alku\w*)\b",
)
DEPARTURE = (
    r"plug(ged)? ?out|unplug|disconnect|deconnex|debranch|depart(?!e?ment)|abfahrt|vertrek|leav"
    r"|avreise|check ?out|(aus|ab)gesteckt|frakobl|utkobl|salida|\b(time|t) ?out$",
    r"(?<!cal)(?<!kal)(?<!week)end(?!or)|stop|finish|eind|slut|\bfin(e|al)?\b|termin"
    r"|\b(to|until|bis|tot|til|till|hasta|loppu\w*|he)\b",
)
FROM_OR_TO = "|".join(ARRIVAL + DEPARTURE)
TIME = (
    r"time|date|stamp|zeit|datum|dato|tijd|\btid|fecha|\bhora|heure|\bdata\b|\bora\b|\bday\b"
    r"|\btag\b|jour|hour|\bhr\b|\bhe\b|stunde|\buur\b|klokke|period|interval|epoch|\b(ts|dt|utc)\b"
    r"|created|aika|unix|yyyy"
)
HOUR = r"\b(hour|hr|he|hh|stunde|uur|heure|hora|ora|godzina|hodina|tunti|timme)\b|^hour"
PERIOD = r"period|interval|quarter|viertelstunde|kwartier|^(sp|isp|pte|slot)$"
UTC = r"\butc|utc\b|\bgmt\b"
ZONE = r"time ?zone|\btz\b|zeitzone|tijdzone|tidssone|fuseau|utc ?offset"
CHARGING = r"charg|lade|laad|carga|ricarica"
# The length of a stay: time spent plugged in, and then any duration.
STAY = (
    r"stay|dwell|connect|plug|park|occup|standzeit|verweil|aangesloten|tilkobl|session|total ?dur",
    r"duration|dauer|duur|duree|varighet|duracion|durata|length|elapsed|total ?time"
    r"|charg\w* ?time|ladezeit|ladetid|laadtijd",
)
NOT_STAY = r"idle|\bid\b|id$|fee|limit|request|type|start|\bend|count|\b(no|nr|number)\b"
LENGTH = STAY[1] + r"|stay|dwell|time|zeit|tijd|\btid|hour|\b(h|hrs?|min\w*|s|sec\w*)\b"

# Energy and power.
ENERGY = (
    r"energ|consum|conso\b|usage|verbrauch|verbruik|forbruk|forbrukning|lademenge|volume"
    r"|kulutus|geladen|delivered"
)
LOAD = ENERGY + r"|load|demand|power|last|leistung|vermogen|puissance|effekt|import|bezug|afname"
CONSUMED = r"consum|conso\b|usage|verbr|forbr|kulutus|\bload|demand|import|bezug|afname|\blast\b"
ELECTRIC = r"ele[ck]tri|\bel(ec)?\b|stroom|\bstrom\b(?!.*\b(a|amp\w*|l ?[123])\b)"
NOT_ELECTRIC = (
    r"\b(erd|aard|natural|nat)?ga[sz](\b|ver|for|met|zahl|con|us)|district heat|chilled water"
    r"|(\b|fern|fjern|fjarr|stads)(warme|varme|warmte)(?! ?p[ou]mp)|\bsteam\b"
    # Water in kW is heated or pumped by electricity.
    r"|^(?!.*\b[km]?wh?\b).*\b((warm|kalt|drink|hot)?(water|wasser)(?! ?(heat|pump))"
    r"|(eau|agua|acqua|vann|vatten|m ?3|therms?|[cm]cf|gal|gallons?|lit(er|re)s?|gj)\b)"
)
GENERATED = (
    r"genera[tcz]|erzeug|produ[ck](?!\w* (hall|line))|produz|\bsolar|\bpv\d*\b|[hf]otovolt|opwek"
    r"|yield|ertrag|opbrengst|tuotanto|solcell|zonne|inverter|wechselrichter|omvormer|onduleur"
    r"|prodott|geracao|vyrob|\bpac\b"
)
EXPORTED = (
    r"export|inje[ck]t|iniet|terug|return|feed ?in|fed in|einspeis|received|surplus|excedent"
    r"|vertid|imm[ei]ss|innmat|oddan|myynti|\b2 8 \d|\b(to grid|grid out|s[ao]ld|solgt)\b"
)
FED_IN = f"{GENERATED}|{EXPORTED}"
# What sets apart the registers that together hold a meter's whole load.
TARIFF = (
    r"\b(off|on|mid|super)? ?peak\b|\b(day|night|dag|nacht|tag|natt?|jour|nuit|dia|noche)\b"
    r"|\b(low|high|normal|laag|hoog|normaal|dal|piek|shoulder"
    r"|hoch|nieder|haupt|neben)(tarie?f+)?\b"
    r"|\b(pleines?|creuses?|punta|llano|valle|[hn]t|h[pc]|controlled)\b"
    r"|\b(t|l|e|f|p|rate|tarie?f+|register|phase|1 8) ?[1-6]\b"
)
NO_CONSUMPTION = (
    r"\b(no|zero|geen|kein|keine|ingen|inget|pas de|aucune?|sin|sem|nessun|ei|brak|nul+) "
    r"(consum|conso|usage|use\b|energ|load|flow|ver[bh]r|afname|bezug|forbr|kulutus|zuzyc)"
    r"|^(zero|nullverbrauch|nulverbruik)$"
)
PAYMENT = (
    r"price|cost|\bfees?\b|preis|kosten|prijs|\bprix|pris\b|\b(p|ct|cents?) per\b"
    r"|\b(eur|usd|gbp|chf|nok|sek|dkk)\b"
)
MONEY = rf"{PAYMENT}|tarif"

# Sessions: energy that is not what was charged, what a driver stated, and a meter's readings.
NOT_DELIVERED = (
    r"request|\breq|capacit|kapazit|batter|\bsoc\b|needed|remain|target|limit|saving|ghg|co ?2"
    r"|per (mile|km|100)|user ?input|forecast|\b(max|min|avg|average|mean)\b|reactive|blind|var\b"
    r"|\bcar kwh"
)
STATED = (
    r"request|\breq\b|estimat|expect|plann|stated|declar|desired|target|intend|needed|wanted"
    r"|geplant|gewunscht|gepland|gewenst|gevraagd|prevu|souhait|onsk|previst"
)
REGISTER = (
    r"regist|[ck]umul|meter ?(read|value|stand)|(za|zae)hler ?stand|\bstand\b|\bindex\b"
    r"|ma[al]+erstand|matarstallning|counter|\b1 8 0\b|lifetime"
)
METER = r"meter|(za|zae)hler|compteur|\bindex\b|ma[al]+er|regist"
MAX_POWER = (
    r"(max|peak|rated|nominal|nenn|charger|evse|station|connector|outlet)\w* ?(\w+ )?"
    r"(power|leistung|ladeleistung|vermogen|effekt|puissance|potenc|kw\b)|\bp ?max\b"
    r"|(power|leistung|vermogen|effekt|puissance|potencia|kw) ?(max|peak|rating|nominal)"
)

# Weather.
TEMPERATURE = (
    r"dry ?bulb|\bair ?temp|ambient|outdoor|outside|luft ?temp|aussen|buiten|\bt ?2 ?m\b|\btt tu\b",
    r"temp(?!s\b|o)|\b(tmp[cf]?|tair|tamb|tavg|deg ?[cf])\b",
)
NOT_AIR = r"dew|wet|soil|ground|feel|apparent|chill|oil|water|\bsea\b|indoor|flag|quality|taupunkt"
WEATHER = (
    r"\br?hum|humid|feucht|\brh\b|wind|pressure|druck|rain|precip|prcp|snow|cloud|radia"
    r"|\b[gd][hn]i\b|solar|sun|visib|\blat|\blon|elev|station|temp|" + NOT_AIR
)

# Columns that label a row, and measure nothing.
METER_ID = (
    r"^(meter|zahler|site|building|household|customer|channel|device|station)"
    r" ?(id|no|nr|number|nummer|name|serial)?$|\b(mpan|mprn|nmi|ean|prm|pdl|lc ?lid|esiid)\b"
)
NOT_A_MEASURE = (
    r"\b(id|no(?! \d)|nr|number|nummer|serial|code|flag|status|quality"
    rf"|year|month|day|hour|minute)\b(?!.*wh\b)|^column 1$|^unnamed|{METER_ID}|{PAYMENT}"
)

# Prices. PRICE is a rate, while PAYMENT above is any money.
PRICE = (
    r"price|preis|prij[sz]|\bprix|pris(er)?\b|precio|prezz[oi]|\bcena|hinta|\bspot|unit rate"
    r"|\b(lb?mp|rrp|spp)\b"
)
PER_ENERGY = r"per [km]wh"
CURRENCY = r"\b(eur|euros?|usd|gbp|chf|[nsd][oek]k|kr|pln|czk|huf|[ac][ua]d|nzd|jpy|inr)\b"
CENTS = r"\b((eur|euro|us) ?)?(cts?|cents?|centimes?|centimos?|pence|ore|rp|rappen|snt|gr)\b"

# The name of a column that holds other columns' unit.
UNIT = (
    r"^((price )?units?|uom|unit of measure(ment)?|einheit|eenheid|enhet|unite|unidad|read type)$"
)
YES = {"true", "t", "yes", "y", "1", "1.0", "wahr", "ja", "waar", "vrai", "oui"}
NO = {"false", "f", "no", "n", "0", "0.0", "falsch", "nein", "nee", "nei", "onwaar", "faux", "non"}

# Units, with their factors to kW, kWh, seconds and currency per kWh.
POWER_KW = {"W": 1e-3, "kW": 1.0, "MW": 1e3}
ENERGY_KWH = {"Wh": 1e-3, "kWh": 1.0, "MWh": 1e3}
LOAD_UNITS = POWER_KW | ENERGY_KWH | {"J": 1 / 3.6e6}
DURATION_SECONDS = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
PRICE_PER_KWH = {"per kWh": 1.0, "per MWh": 1e-3, "cents per kWh": 1e-2, "cents per MWh": 1e-5}
DEGREES = ("C", "0.1C", "F", "K")

# How each unit is spelled. The first that matches wins.
_UNITS = {
    "kW": r"kwh per h\b|kw\b",
    "kWh": "kwh",
    "MWh": r"\bmwh\b",
    "Wh": r"(?<!\b[gm] )(?<!giga )(\b|energy)wh\b",  # Not the end of GWh or mWh.
    "MW": r"\bmw\b",
    "W": r"(?<!\b[gm] )\bw\b(?! per m| m ?2)",
    "0.1C": r"(\b0 1|\b1 per 10|tenths?( of)?( a)?|zehntel|dixiemes? de|deci)"
    r" ?(deg|grad|c\b|celsius)"
    r"|\b(c|celsius) (x ?|to |in )?(10|tenths?|1 per 10)$",
    "C": r"\b(deg ?|tmp|temp)?c\b|celsius",
    "F": r"\b(deg ?|tmp|temp)?f\b|fahrenheit",
    "K": r"\bk\b|kelvin",
    "seconds": r"\b(s|secs?|se[ck]\w*nd\w*)\b",
    "minutes": r"\b(mins?|minut\w+)\b",
    "hours": r"\b(h|hrs?|hours?|std|stunden|uur|uren|timer|heures?|horas?)\b",
    "days": r"\b(days|tage|dagen|jours)\b",
}
_MONEY_PER_ENERGY = rf"((({PRICE})\w*|{CURRENCY}|{CENTS}) (per )?|\b[cp] per )[km]w ?h"
# A header is a name and then its other parts: a unit, a zone and remarks, mostly in brackets.
_BETWEEN_PARTS = re.compile(r"[()\[\],]|[ _](?=(?:in )?(?:[kM]?Wh?|\S+/[kM]Wh)\s*(?:$|[(\[]))")
_UNIT_ALONE = re.compile(r"[(\[]([kM]?Wh?|\S+/[kM]Wh)[)\]]")
_REMARK = re.compile(r"[(\[]([^\s()\[\]]+ ){2,}[^()\[\]]*[)\]]")
_HOURS = r"h|hrs?|hours?|stunden?|uur|uren|timm?[ae]r?|heures?|horas?|or[ae]|tunti\w*"
_SPELLED_UNIT = re.compile(rf"\b(?:(kilo|mega|k|m) ?)?watts?(?: ?({_HOURS})\b(?! st[ea]))?\b")
_SIGNS = {"/": " per ", "ø": "o", "æ": "ae", "ß": "ss"} | dict.fromkeys("$€£¥", " price ")


@lru_cache(maxsize=4096)
def lowered(name: str) -> str:
    """Split a name into lower-case words: `kWhDelivered` and `KWH_DELIVERED` become the same."""
    text = re.sub(r"[kK]Wh|kW(?![a-zH])|MWh", lambda unit: f" {unit[0].lower()} ", name[:300])
    text = plain(text.replace("º", " "))
    # Split camelCase, and a word from the digits after it.
    text = re.sub(r"(?<=[a-z])(?=[A-Z\d])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)
    text = " ".join(re.findall(r"[^\W_]+", text.lower().translate(str.maketrans(_SIGNS))))
    # However a unit is spelled or split, as in kiloWattHours or kW·h, it becomes its symbol.
    text = _SPELLED_UNIT.sub(lambda m: f"{(m[1] or '')[:1]}w{'h' if m[2] else ''}", text)
    return re.sub(r"\b([km]?w) hr?\b(?! \d)", r"\1h", re.sub(r"\bk w(h?)\b", r"kw\1", text))


@lru_cache(maxsize=4096)
def says(name: str, *patterns: str) -> bool:
    """Whether a name or a label matches any of the patterns."""
    return any(re.search(pattern, lowered(name)) for pattern in patterns)


def squashed(name: str) -> str:
    """Reduce a name to its letters and digits, to compare it loosely."""
    return lowered(name).replace(" ", "")


def _without_remarks(header: str) -> str:
    """Drop remarks such as (incl. 2 ct/kWh), if the header has a unit in brackets of its own."""
    return _REMARK.sub("", header) if _UNIT_ALONE.search(header[:300]) else header


def answers_to(header: str, given: str) -> bool:
    """Whether a hint names a header: "Load" and "load kW" both name "Load (kW) [CET]"."""
    name, *others = map(squashed, _BETWEEN_PARTS.split(plain(header))[:12])
    pattern = name + "".join(f"({part})?" for part in others)
    return bool(squashed(given) and re.fullmatch(pattern, squashed(given)))


def unit_in(label: str, units: Container[str]) -> str | None:
    """Find which of the `units` a header or a label mentions. The MWh of EUR/MWh is none."""
    if says(label := _without_remarks(label), _MONEY_PER_ENERGY):
        return None
    if "[J]" in label and "J" in units:  # As EnergyPlus writes it.
        return "J"
    parts = [label, *_BETWEEN_PARTS.split(label)]
    return next((u for part in parts for u in _UNITS if u in units and says(part, _UNITS[u])), None)


def sure_price_unit(label: str) -> str | None:
    """Find a price's unit in a label that is surely a price's, unlike 'kWh' or 'Usage / kWh'."""
    is_rate = says(label, PER_ENERGY) and not says(label, LOAD, FED_IN)
    return price_unit_in(label) if is_rate or says(label, PRICE, _MONEY_PER_ENERGY) else None


def price_unit_in(name: str) -> str | None:
    """Which key of `PRICE_PER_KWH` a name such as 'Price (ct/kWh)' or 'EUR/MWh' gives."""
    text = lowered(re.sub(r"\bc[€$]|[€$]c\b|¢", " cents ", _without_remarks(name)))
    if not (energy := re.search("([km])wh", text)):
        return None
    is_kwh = energy[1] == "k"
    # Far from the unit, "Cent" may as well be a part of a market's name.
    cents = re.search(rf"({CENTS}|\b[cp]) (per )?{energy[0]}", text)
    if is_kwh and not cents:
        cents = re.search(rf"{CENTS}|\bp (inc|ex)", text)
    return f"{'cents ' if cents else ''}per {'kWh' if is_kwh else 'MWh'}"
