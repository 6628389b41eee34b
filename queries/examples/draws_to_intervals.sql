-- From draws of cells to an interval for each domain, in one query.
WITH draws AS (FROM 'examples/draws.csv'),
    cells AS (FROM 'examples/cells.csv')
FROM fab_summarize('draws', 'cells', variable := 'theta');
