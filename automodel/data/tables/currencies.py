"""How currencies are written, as patterns for text that `text.key` has normalised."""

CURRENCY_SIGNS = "$£¥֏؋৳฿៛" + "".join(map(chr, range(0x20A0, 0x20C1)))  # The range is Unicode's block of them.
CURRENCY = (
    rf"(?:[a-z]{{1,3}}|usd )?[$£¥]|[{CURRENCY_SIGNS}]|rs\.?|s?fr\.?|kr\.?|rp\.?|rm|zł|kč|руб\.?|円|元|원"
    "|usd|eur|gbp|chf|jpy|cny|rmb|inr|cad|aud|nzd|sek|nok|dkk|pln|czk|huf|rub|brl|mxn|zar|krw|try|sgd|hkd|aed|idr"
    "|thb|php|myr|vnd|twd|ils|sar|egp|ngn|kes|pkr|bdt|ars|clp|cop|pen|uah|ron|bgn|isk"
)
# Only before a number: after one they are units like any other, as in 12 ft. The second group also starts codes, as in
# R12 or BS8, so there a space or an amount must follow.
LEADING = (
    r"(?:ft|lei|[ktu]sh|f?cfa|s/|gh¢|лв|грн|тг|дин|teur)\.?"
    "|(?:r|tl|tk|bs|gs|kn|[adns]kr|dhs?|da|dt|[kbqj]d|[qs]r|nis|qar|kwd|bhd|omr|jod|iqd|irr|lbp|mad|dzd|tnd|lyd|etb|ghs"
    "|tzs|ugx|rwf|xof|xaf|zmw|mwk|mzn|bwp|nad|mur|aoa|npr|lkr|mmk|khr|lak|mnt|afn|kzt|uzs|kgs|azn|gel|byn|mdl|rsd|mkd"
    r"|bam|hrk|uyu|pyg|bob|ves|crc|gtq|hnl|nio|dop|jmd|ttd)\.?(?= |\d+[.,]\d\d)"
)
SAME_CURRENCY = {"usd": "$", "us$": "$", "usd $": "$", "eur": "€", "gbp": "£", "inr": "₹"}
