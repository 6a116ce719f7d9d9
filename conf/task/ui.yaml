# Print the link that compares runs, and serve the MLflow UI on 127.0.0.1.
defaults: [base_ui, _self_]
port: 5000
