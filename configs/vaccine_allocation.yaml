# torchopt-lab allocate --config configs/vaccine_allocation.yaml --out plan --plot plan.png
# A made-up country of four regions. docs/vaccine.md describes every key. Paths start from this file's folder.
epidemic: vaccine_allocation/epidemic.csv
ages: vaccine_allocation/ages.csv
outcomes: vaccine_allocation/outcomes.csv
candidates: vaccine_allocation/cities.csv
counties: vaccine_allocation/counties.csv

days: 60
sites: 8
supply: 30000  # doses a day, or a list with one number for each day
effectiveness: 0.9
blocking: 0  # the share of protected people who also stop spreading the infection
eligible: [20-59, 60-79, 80+]
fixed: []  # cities that must get a site

fairness:  # null lifts a limit
  site_count: 2
  site_supply: 0.5
  region_supply: 0.2
  smoothness: 0.1
