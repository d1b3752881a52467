# An illustrative bank: the 8 Basel business lines by 7 event types. The parameters are made up, and describe no
# real bank. Losses are recorded from 10,000 euros. Three event types have a generalised Pareto tail above a million.
name: bank
currency: EUR
levels: [0.99, 0.999]
cells:
  - name: corporate_internal_fraud
    labels: {business_line: corporate_finance, event_type: internal_fraud}
    frequency: {family: poisson, mean: 1.2}
    severity: {family: lognormal, mu: 10.5, sigma: 2.28, lower: 10000}
  - name: corporate_external_fraud
    labels: {business_line: corporate_finance, event_type: external_fraud}
    frequency: {family: poisson, mean: 6}
    severity: {family: lognormal, mu: 9.5, sigma: 1.68, lower: 10000}
  - name: corporate_employment
    labels: {business_line: corporate_finance, event_type: employment_practices}
    frequency: {family: poisson, mean: 3}
    severity: {family: lognormal, mu: 10.6, sigma: 1.58, lower: 10000}
  - name: corporate_clients
    labels: {business_line: corporate_finance, event_type: clients_and_products}
    frequency: {family: poisson, mean: 4.8}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.15
      body: {family: lognormal, mu: 10.9, sigma: 1.68, lower: 10000}
      tail: {family: gpd, xi: 0.66, beta: 1400000, loc: 1000000}
  - name: corporate_physical
    labels: {business_line: corporate_finance, event_type: physical_assets}
    frequency: {family: poisson, mean: 0.3}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.12
      body: {family: lognormal, mu: 10.4, sigma: 1.58, lower: 10000}
      tail: {family: gpd, xi: 0.56, beta: 940000, loc: 1000000}
  - name: corporate_systems
    labels: {business_line: corporate_finance, event_type: system_failures}
    frequency: {family: poisson, mean: 0.9}
    severity: {family: lognormal, mu: 10.3, sigma: 1.98, lower: 10000}
  - name: corporate_execution
    labels: {business_line: corporate_finance, event_type: execution_and_process}
    frequency: {family: poisson, mean: 36}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.015
      body: {family: lognormal, mu: 9.9, sigma: 1.58, lower: 10000}
      tail: {family: gpd, xi: 0.51, beta: 1100000, loc: 1000000}
  - name: trading_internal_fraud
    labels: {business_line: trading_and_sales, event_type: internal_fraud}
    frequency: {family: poisson, mean: 8}
    severity: {family: lognormal, mu: 10.2, sigma: 2.22, lower: 10000}
  - name: trading_external_fraud
    labels: {business_line: trading_and_sales, event_type: external_fraud}
    frequency: {family: poisson, mean: 40}
    severity: {family: lognormal, mu: 9.2, sigma: 1.62, lower: 10000}
  - name: trading_employment
    labels: {business_line: trading_and_sales, event_type: employment_practices}
    frequency: {family: poisson, mean: 20}
    severity: {family: lognormal, mu: 10.3, sigma: 1.52, lower: 10000}
  - name: trading_clients
    labels: {business_line: trading_and_sales, event_type: clients_and_products}
    frequency: {family: poisson, mean: 32}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.098
      body: {family: lognormal, mu: 10.6, sigma: 1.62, lower: 10000}
      tail: {family: gpd, xi: 0.64, beta: 1200000, loc: 1000000}
  - name: trading_physical
    labels: {business_line: trading_and_sales, event_type: physical_assets}
    frequency: {family: poisson, mean: 2}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.074
      body: {family: lognormal, mu: 10.1, sigma: 1.52, lower: 10000}
      tail: {family: gpd, xi: 0.54, beta: 810000, loc: 1000000}
  - name: trading_systems
    labels: {business_line: trading_and_sales, event_type: system_failures}
    frequency: {family: poisson, mean: 6}
    severity: {family: lognormal, mu: 10.0, sigma: 1.92, lower: 10000}
  - name: trading_execution
    labels: {business_line: trading_and_sales, event_type: execution_and_process}
    frequency: {family: poisson, mean: 240}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.0098
      body: {family: lognormal, mu: 9.6, sigma: 1.52, lower: 10000}
      tail: {family: gpd, xi: 0.49, beta: 940000, loc: 1000000}
  - name: retail_internal_fraud
    labels: {business_line: retail_banking, event_type: internal_fraud}
    frequency: {family: poisson, mean: 50}
    severity: {family: lognormal, mu: 9.1, sigma: 2.0, lower: 10000}
  - name: retail_external_fraud
    labels: {business_line: retail_banking, event_type: external_fraud}
    frequency: {family: poisson, mean: 5000}
    severity: {family: lognormal, mu: 8.1, sigma: 1.4, lower: 10000}
  - name: retail_employment
    labels: {business_line: retail_banking, event_type: employment_practices}
    frequency: {family: poisson, mean: 120}
    severity: {family: lognormal, mu: 9.2, sigma: 1.3, lower: 10000}
  - name: retail_clients
    labels: {business_line: retail_banking, event_type: clients_and_products}
    frequency: {family: poisson, mean: 200}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.019
      body: {family: lognormal, mu: 9.5, sigma: 1.4, lower: 10000}
      tail: {family: gpd, xi: 0.57, beta: 700000, loc: 1000000}
  - name: retail_physical
    labels: {business_line: retail_banking, event_type: physical_assets}
    frequency: {family: poisson, mean: 12}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.014
      body: {family: lognormal, mu: 9.0, sigma: 1.3, lower: 10000}
      tail: {family: gpd, xi: 0.47, beta: 470000, loc: 1000000}
  - name: retail_systems
    labels: {business_line: retail_banking, event_type: system_failures}
    frequency: {family: poisson, mean: 38}
    severity: {family: lognormal, mu: 8.9, sigma: 1.7, lower: 10000}
  - name: retail_execution
    labels: {business_line: retail_banking, event_type: execution_and_process}
    frequency: {family: poisson, mean: 1500}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.0019
      body: {family: lognormal, mu: 8.5, sigma: 1.3, lower: 10000}
      tail: {family: gpd, xi: 0.42, beta: 550000, loc: 1000000}
  - name: commercial_internal_fraud
    labels: {business_line: commercial_banking, event_type: internal_fraud}
    frequency: {family: poisson, mean: 10}
    severity: {family: lognormal, mu: 9.8, sigma: 2.14, lower: 10000}
  - name: commercial_external_fraud
    labels: {business_line: commercial_banking, event_type: external_fraud}
    frequency: {family: poisson, mean: 1000}
    severity: {family: lognormal, mu: 8.8, sigma: 1.54, lower: 10000}
  - name: commercial_employment
    labels: {business_line: commercial_banking, event_type: employment_practices}
    frequency: {family: poisson, mean: 25}
    severity: {family: lognormal, mu: 9.9, sigma: 1.44, lower: 10000}
  - name: commercial_clients
    labels: {business_line: commercial_banking, event_type: clients_and_products}
    frequency: {family: poisson, mean: 40}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.054
      body: {family: lognormal, mu: 10.2, sigma: 1.54, lower: 10000}
      tail: {family: gpd, xi: 0.61, beta: 990000, loc: 1000000}
  - name: commercial_physical
    labels: {business_line: commercial_banking, event_type: physical_assets}
    frequency: {family: poisson, mean: 2.5}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.04
      body: {family: lognormal, mu: 9.7, sigma: 1.44, lower: 10000}
      tail: {family: gpd, xi: 0.51, beta: 660000, loc: 1000000}
  - name: commercial_systems
    labels: {business_line: commercial_banking, event_type: system_failures}
    frequency: {family: poisson, mean: 7.5}
    severity: {family: lognormal, mu: 9.6, sigma: 1.84, lower: 10000}
  - name: commercial_execution
    labels: {business_line: commercial_banking, event_type: execution_and_process}
    frequency: {family: poisson, mean: 300}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.0054
      body: {family: lognormal, mu: 9.2, sigma: 1.44, lower: 10000}
      tail: {family: gpd, xi: 0.46, beta: 770000, loc: 1000000}
  - name: payment_internal_fraud
    labels: {business_line: payment_and_settlement, event_type: internal_fraud}
    frequency: {family: poisson, mean: 4}
    severity: {family: lognormal, mu: 9.3, sigma: 2.04, lower: 10000}
  - name: payment_external_fraud
    labels: {business_line: payment_and_settlement, event_type: external_fraud}
    frequency: {family: poisson, mean: 400}
    severity: {family: lognormal, mu: 8.3, sigma: 1.44, lower: 10000}
  - name: payment_employment
    labels: {business_line: payment_and_settlement, event_type: employment_practices}
    frequency: {family: poisson, mean: 10}
    severity: {family: lognormal, mu: 9.4, sigma: 1.34, lower: 10000}
  - name: payment_clients
    labels: {business_line: payment_and_settlement, event_type: clients_and_products}
    frequency: {family: poisson, mean: 16}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.026
      body: {family: lognormal, mu: 9.7, sigma: 1.44, lower: 10000}
      tail: {family: gpd, xi: 0.58, beta: 770000, loc: 1000000}
  - name: payment_physical
    labels: {business_line: payment_and_settlement, event_type: physical_assets}
    frequency: {family: poisson, mean: 1}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.019
      body: {family: lognormal, mu: 9.2, sigma: 1.34, lower: 10000}
      tail: {family: gpd, xi: 0.48, beta: 520000, loc: 1000000}
  - name: payment_systems
    labels: {business_line: payment_and_settlement, event_type: system_failures}
    frequency: {family: poisson, mean: 3}
    severity: {family: lognormal, mu: 9.1, sigma: 1.74, lower: 10000}
  - name: payment_execution
    labels: {business_line: payment_and_settlement, event_type: execution_and_process}
    frequency: {family: poisson, mean: 120}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.0026
      body: {family: lognormal, mu: 8.7, sigma: 1.34, lower: 10000}
      tail: {family: gpd, xi: 0.43, beta: 600000, loc: 1000000}
  - name: agency_internal_fraud
    labels: {business_line: agency_services, event_type: internal_fraud}
    frequency: {family: poisson, mean: 3}
    severity: {family: lognormal, mu: 9.6, sigma: 2.1, lower: 10000}
  - name: agency_external_fraud
    labels: {business_line: agency_services, event_type: external_fraud}
    frequency: {family: poisson, mean: 15}
    severity: {family: lognormal, mu: 8.6, sigma: 1.5, lower: 10000}
  - name: agency_employment
    labels: {business_line: agency_services, event_type: employment_practices}
    frequency: {family: poisson, mean: 7.5}
    severity: {family: lognormal, mu: 9.7, sigma: 1.4, lower: 10000}
  - name: agency_clients
    labels: {business_line: agency_services, event_type: clients_and_products}
    frequency: {family: poisson, mean: 12}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.04
      body: {family: lognormal, mu: 10.0, sigma: 1.5, lower: 10000}
      tail: {family: gpd, xi: 0.6, beta: 900000, loc: 1000000}
  - name: agency_physical
    labels: {business_line: agency_services, event_type: physical_assets}
    frequency: {family: poisson, mean: 0.75}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.03
      body: {family: lognormal, mu: 9.5, sigma: 1.4, lower: 10000}
      tail: {family: gpd, xi: 0.5, beta: 600000, loc: 1000000}
  - name: agency_systems
    labels: {business_line: agency_services, event_type: system_failures}
    frequency: {family: poisson, mean: 2.2}
    severity: {family: lognormal, mu: 9.4, sigma: 1.8, lower: 10000}
  - name: agency_execution
    labels: {business_line: agency_services, event_type: execution_and_process}
    frequency: {family: poisson, mean: 90}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.004
      body: {family: lognormal, mu: 9.0, sigma: 1.4, lower: 10000}
      tail: {family: gpd, xi: 0.45, beta: 700000, loc: 1000000}
  - name: asset_internal_fraud
    labels: {business_line: asset_management, event_type: internal_fraud}
    frequency: {family: poisson, mean: 2.4}
    severity: {family: lognormal, mu: 9.9, sigma: 2.16, lower: 10000}
  - name: asset_external_fraud
    labels: {business_line: asset_management, event_type: external_fraud}
    frequency: {family: poisson, mean: 12}
    severity: {family: lognormal, mu: 8.9, sigma: 1.56, lower: 10000}
  - name: asset_employment
    labels: {business_line: asset_management, event_type: employment_practices}
    frequency: {family: poisson, mean: 6}
    severity: {family: lognormal, mu: 10.0, sigma: 1.46, lower: 10000}
  - name: asset_clients
    labels: {business_line: asset_management, event_type: clients_and_products}
    frequency: {family: poisson, mean: 9.6}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.063
      body: {family: lognormal, mu: 10.3, sigma: 1.56, lower: 10000}
      tail: {family: gpd, xi: 0.62, beta: 1000000, loc: 1000000}
  - name: asset_physical
    labels: {business_line: asset_management, event_type: physical_assets}
    frequency: {family: poisson, mean: 0.6}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.047
      body: {family: lognormal, mu: 9.8, sigma: 1.46, lower: 10000}
      tail: {family: gpd, xi: 0.52, beta: 700000, loc: 1000000}
  - name: asset_systems
    labels: {business_line: asset_management, event_type: system_failures}
    frequency: {family: poisson, mean: 1.8}
    severity: {family: lognormal, mu: 9.7, sigma: 1.86, lower: 10000}
  - name: asset_execution
    labels: {business_line: asset_management, event_type: execution_and_process}
    frequency: {family: poisson, mean: 72}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.0063
      body: {family: lognormal, mu: 9.3, sigma: 1.46, lower: 10000}
      tail: {family: gpd, xi: 0.47, beta: 810000, loc: 1000000}
  - name: brokerage_internal_fraud
    labels: {business_line: retail_brokerage, event_type: internal_fraud}
    frequency: {family: poisson, mean: 5}
    severity: {family: lognormal, mu: 9.4, sigma: 2.06, lower: 10000}
  - name: brokerage_external_fraud
    labels: {business_line: retail_brokerage, event_type: external_fraud}
    frequency: {family: poisson, mean: 25}
    severity: {family: lognormal, mu: 8.4, sigma: 1.46, lower: 10000}
  - name: brokerage_employment
    labels: {business_line: retail_brokerage, event_type: employment_practices}
    frequency: {family: poisson, mean: 12}
    severity: {family: lognormal, mu: 9.5, sigma: 1.36, lower: 10000}
  - name: brokerage_clients
    labels: {business_line: retail_brokerage, event_type: clients_and_products}
    frequency: {family: poisson, mean: 20}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.03
      body: {family: lognormal, mu: 9.8, sigma: 1.46, lower: 10000}
      tail: {family: gpd, xi: 0.59, beta: 810000, loc: 1000000}
  - name: brokerage_physical
    labels: {business_line: retail_brokerage, event_type: physical_assets}
    frequency: {family: poisson, mean: 1.2}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.022
      body: {family: lognormal, mu: 9.3, sigma: 1.36, lower: 10000}
      tail: {family: gpd, xi: 0.49, beta: 540000, loc: 1000000}
  - name: brokerage_systems
    labels: {business_line: retail_brokerage, event_type: system_failures}
    frequency: {family: poisson, mean: 3.8}
    severity: {family: lognormal, mu: 9.2, sigma: 1.76, lower: 10000}
  - name: brokerage_execution
    labels: {business_line: retail_brokerage, event_type: execution_and_process}
    frequency: {family: poisson, mean: 150}
    severity:
      family: spliced
      threshold: 1000000
      tail_weight: 0.003
      body: {family: lognormal, mu: 8.8, sigma: 1.36, lower: 10000}
      tail: {family: gpd, xi: 0.44, beta: 630000, loc: 1000000}
