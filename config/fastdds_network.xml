<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS for 1 MB messages, within a host and between hosts. See docs/hardware.md. -->
<dds xmlns="http://www.eprosima.com">
  <profiles>
    <transport_descriptors>
      <transport_descriptor>
        <transport_id>shared_memory</transport_id>
        <type>SHM</type>
        <!-- 32 MiB; the default holds half of one message. -->
        <segment_size>33554432</segment_size>
        <port_queue_capacity>2048</port_queue_capacity>
        <!-- A process that discovers this one may receive nothing for a third of this time. With
             the default of 1000, the I/Q that comes meanwhile would overflow the segment. -->
        <healthy_check_timeout_ms>450</healthy_check_timeout_ms>
      </transport_descriptor>
      <transport_descriptor>
        <transport_id>network</transport_id>
        <type>UDPv4</type>
        <!-- Linux grants no more than 60-fmcw-lidar.conf allows. -->
        <sendBufferSize>16777216</sendBufferSize>
        <receiveBufferSize>67108864</receiveBufferSize>
      </transport_descriptor>
    </transport_descriptors>
    <participant profile_name="large_messages" is_default_profile="true">
      <rtps>
        <userTransports>
          <transport_id>shared_memory</transport_id>
          <transport_id>network</transport_id>
        </userTransports>
        <useBuiltinTransports>false</useBuiltinTransports>
      </rtps>
    </participant>
    <!-- With RMW_FASTRTPS_USE_QOS_FROM_XML=1, a queue gives its memory back after a stall.
         The other settings are those that ROS makes without that variable. -->
    <data_writer profile_name="writer" is_default_profile="true">
      <historyMemoryPolicy>DYNAMIC</historyMemoryPolicy>
      <qos>
        <publishMode><kind>SYNCHRONOUS</kind></publishMode>
        <data_sharing><kind>OFF</kind></data_sharing>
      </qos>
    </data_writer>
    <data_reader profile_name="reader" is_default_profile="true">
      <historyMemoryPolicy>DYNAMIC</historyMemoryPolicy>
      <qos><data_sharing><kind>OFF</kind></data_sharing></qos>
    </data_reader>
  </profiles>
</dds>
