resources:
  dashboards:
    pricing:
      display_name: mshap-spark
      file_path: dashboard/pricing.lvdash.json
      warehouse_id: ${var.warehouse_id}
      dataset_catalog: ${var.catalog}
      dataset_schema: ${var.output_schema}
