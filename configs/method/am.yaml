name: am
penalty: l1
per: weight
rule: adam
