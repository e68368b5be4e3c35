_target_: automodel.data.tables.load.load_table
path: null
target: null # a column, or several labels or numbers as in data.target=[a,b]
task: null # classification, regression or multilabel
order: null # a column of dates or numbers, for rows in time: the latest are tested on
group: null # rows with the same value in this column stay together
weight: null # a column that says how much each row counts
test_path: null
test_share: 0.2
# Columns whose kind is not to be guessed, as in data.categories=[zip,floor]
numbers: []
categories: []
dates: []
texts: []
identifiers: []
ignore: []
# Worked out from the file unless given
header: null # false names the columns 1, 2, ...
sheet: null
encoding: null
delimiter: null
decimal: null # point or comma
dayfirst: null
missing: [] # more spellings of a missing value
not_missing: [] # spellings such as NA that are values here
train_size: null
val_size: null
label_noise: 0.0
