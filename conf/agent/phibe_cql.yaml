# PhiBE-Q with a conservative penalty, for narrow offline data.
name: phibe_q
conservative: 0.1
